"""What every fit returns: coefficients, tests, summaries, diagnostics and saving."""
