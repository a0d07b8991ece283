"""Ranks, partitions and the bridge to PETSc. Importing it loads neither MPI nor PETSc."""
