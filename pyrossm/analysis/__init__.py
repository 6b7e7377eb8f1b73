"""What one asks of a fit: errors, bootstraps, forecasts, residuals, comparisons and plots."""
