"""What is read from the electrons beyond the energy. Each reader solves the last geometry again, so none costs unasked."""
