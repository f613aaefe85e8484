"""What every step needs: errors, files, child processes and progress."""
