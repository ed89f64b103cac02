"""Process groups, halos and AMG levels: on PETSc, or embedded."""
