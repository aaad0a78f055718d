"""What is read from the electrons. Each reader solves the last geometry again, so none costs unasked."""
