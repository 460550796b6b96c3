"""Reading tables and simulating records."""
