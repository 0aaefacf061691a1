"""What every layer needs: errors, limits, text, files, threads and compilation."""
