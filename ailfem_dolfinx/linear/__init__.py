"""PETSc matrices, multigrid and Krylov solvers."""
