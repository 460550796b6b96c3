"""What people read: the terminal table, the pictures and report.html."""
