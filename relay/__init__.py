"""What a neighbour runs to lend its connection."""
