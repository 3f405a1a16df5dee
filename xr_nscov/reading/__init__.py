"""Station files, as agencies and spreadsheets write them."""
