"""General numerical methods. They know nothing of space.

newton               a bounded Newton search, its constrained step and BFGS
gram, orthogonal     small cross-product matrices, and QR for columns that would lose their digits in one
cholesky             dense and sparse Cholesky, with the parts of the inverse that traces need
dissection           the ordering behind the sparse one, and its LU counterpart for asymmetric matrices
conjugate_gradients  for stacks of right-hand sides
eigenvectors         Moran eigenvectors, by `lanczos` on a polynomial from `chebyshev`
interpolation        a costly function of rho at many draws
"""
