/* Counts a rank's MPI calls through the profiling interface. messages.py preloads it. */
#include <mpi.h>

long ailfem_counts[3]; /* global collectives, neighbour collectives, single messages */

#define COUNT(kind, name, parameters, arguments) \
    int MPI_##name parameters { ailfem_counts[kind]++; return PMPI_##name arguments; }

typedef const void *In;
typedef const int *Ints;
typedef MPI_Datatype Type;
#define BLOCKS (In s, int m, Type t, void *r, int n, Type u, MPI_Comm c), (s, m, t, r, n, u, c)
#define RAGGED (In s, Ints m, Ints d, Type t, void *r, Ints n, Ints e, Type u, MPI_Comm c), \
    (s, m, d, t, r, n, e, u, c)
#define REDUCTION (In s, void *r, int n, Type t, MPI_Op o, MPI_Comm c), (s, r, n, t, o, c)
#define SEND (In s, int n, Type t, int to, int g, MPI_Comm c, MPI_Request *q), (s, n, t, to, g, c, q)
#define AS(kind, name, shape) COUNT(kind, name, shape)

AS(0, Allreduce, REDUCTION)
AS(0, Exscan, REDUCTION)
AS(0, Scan, REDUCTION)
AS(0, Allgather, BLOCKS)
AS(0, Alltoall, BLOCKS)
AS(0, Alltoallv, RAGGED)
COUNT(0, Bcast, (void *b, int n, Type t, int root, MPI_Comm c), (b, n, t, root, c))
COUNT(0, Barrier, (MPI_Comm c), (c))
COUNT(0, Ibarrier, (MPI_Comm c, MPI_Request *q), (c, q))
COUNT(0, Comm_dup, (MPI_Comm c, MPI_Comm *copy), (c, copy))
COUNT(0, Iallreduce, (In s, void *r, int n, Type t, MPI_Op o, MPI_Comm c, MPI_Request *q),
      (s, r, n, t, o, c, q))
COUNT(0, Iexscan, (In s, void *r, int n, Type t, MPI_Op o, MPI_Comm c, MPI_Request *q),
      (s, r, n, t, o, c, q))
COUNT(0, Dist_graph_create_adjacent,
      (MPI_Comm c, int m, Ints s, Ints v, int n, Ints d, Ints w, MPI_Info i, int r, MPI_Comm *g),
      (c, m, s, v, n, d, w, i, r, g))
AS(1, Neighbor_allgather, BLOCKS)
AS(1, Neighbor_alltoall, BLOCKS)
AS(1, Neighbor_alltoallv, RAGGED)
COUNT(1, Ineighbor_alltoallv,
      (In s, Ints m, Ints d, Type t, void *r, Ints n, Ints e, Type u, MPI_Comm c, MPI_Request *q),
      (s, m, d, t, r, n, e, u, c, q))
AS(2, Isend, SEND)
AS(2, Issend, SEND)
COUNT(2, Send, (In s, int n, Type t, int to, int g, MPI_Comm c), (s, n, t, to, g, c))

/* Persistent requests come in pairs of a send and a receive, so this counts their messages twice. */
int MPI_Startall(int n, MPI_Request *q) { ailfem_counts[2] += n; return PMPI_Startall(n, q); }
