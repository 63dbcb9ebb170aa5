"""Running a detector again and again on readings as they arrive, at one site or many."""
