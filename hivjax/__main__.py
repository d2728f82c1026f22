"""`python -m hivjax`."""

from hivjax.cli.main import main

main()
