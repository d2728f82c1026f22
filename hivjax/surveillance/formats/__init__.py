"""Step 1, opening a file: from its bytes to sheets of cells."""
