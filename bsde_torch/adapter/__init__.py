"""Running a user's model as it was written: on copies, in one dtype, and at many times."""
