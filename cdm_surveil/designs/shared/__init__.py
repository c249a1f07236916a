"""What every design is given, and what it gives back."""
