"""What atoms are, from their positions: bonds, molecules, ions and selections."""
