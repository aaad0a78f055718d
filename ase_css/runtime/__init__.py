"""What every layer needs: errors, compilation, threads, ranks, timing, memory and accuracy levels."""
