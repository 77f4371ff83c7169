"""What a running process needs: its errors, its workers, a private folder and the garbage collector's setting."""
