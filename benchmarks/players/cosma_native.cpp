// COSMA's C++ interface as C functions, for cosma.py. Matrices 0, 1 and 2 are Aᵀ, B and C.

#include <cosma/multiply.hpp>

static cosma::Strategy *strategy;
static cosma::CosmaMatrix<double> *matrices[3];
static MPI_Comm comm;

extern "C" {

void plan(int rows, int columns, int depth, MPI_Fint workers) {
    int rank, ranks;
    comm = MPI_Comm_f2c(workers);
    MPI_Comm_rank(comm, &rank);
    MPI_Comm_size(comm, &ranks);
    strategy = new cosma::Strategy(rows, columns, depth, ranks);

    // Reserve all buffers at once. Otherwise the pool would be copied each time that it grows.
    std::vector<size_t> sizes;
    for (int i = 0; i < 3; i++) {
        matrices[i] = new cosma::CosmaMatrix<double>("ABC"[i], *strategy, rank, /* allocate later */ true);
        for (size_t size : matrices[i]->required_memory()) sizes.push_back(size);
    }
    cosma::get_context_instance<double>()->get_memory_pool().reserve(sizes);
    for (auto matrix : matrices) matrix->allocate();
}

// Write where the rows and the columns of one of this rank's blocks start and stop. Return 0 after the last.
int block(int matrix, unsigned index, int *bounds) {
    const auto &layout = matrices[matrix]->initial_layout();
    if (index >= layout.size()) return 0;
    bounds[0] = layout[index].rows.first(), bounds[1] = layout[index].rows.last() + 1;
    bounds[2] = layout[index].cols.first(), bounds[3] = layout[index].cols.last() + 1;
    return 1;
}

// The blocks follow each other, each in Fortran order. A product may move them.
double *values(int matrix) { return matrices[matrix]->matrix_pointer(); }

void multiply() { cosma::multiply(*matrices[0], *matrices[1], *matrices[2], *strategy, comm, 1.0, 0.0); }
}
