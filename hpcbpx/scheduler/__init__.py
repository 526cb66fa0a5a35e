"""Who computes what next. Events go in and commands come out; no array, clock, file or MPI is known here."""
