"""What people read: findings in words, the terminal's table, JSON, a notebook's cell and report.html."""
