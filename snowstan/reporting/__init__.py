"""One self-contained page of a fit's verdict, tables and figures."""
