"""What the host offers: free memory and optional libraries."""
