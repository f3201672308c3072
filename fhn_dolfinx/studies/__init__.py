"""What takes several runs, or a case's kinetics alone."""
