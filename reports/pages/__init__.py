"""report.html and its figures. Only these modules load matplotlib."""
