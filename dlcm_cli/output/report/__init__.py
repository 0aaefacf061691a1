"""The report of a fit: its findings in plain sentences, and the page that holds them."""
