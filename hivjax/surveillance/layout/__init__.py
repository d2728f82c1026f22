"""Step 2, finding the tables in a sheet: their titles, headings, rows and columns."""
