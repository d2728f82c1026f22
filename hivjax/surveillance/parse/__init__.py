"""Step 3, giving a table meaning: what each value measures, for whom, and in what unit."""
