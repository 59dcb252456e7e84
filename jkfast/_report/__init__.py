"""Tables and plots. They are given plain numbers, and know nothing of how those came about."""
