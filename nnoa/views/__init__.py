"""Results and progress, shown as text, HTML, tables and plots."""
