"""The log, the summary, plots and the HTML page."""
