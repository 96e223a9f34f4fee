// A TMB template for counts on zones, with u the random effects:
//   log mean = offset + (I - rho W)^-1 X beta + u,   (I - lambda W) u ~ Normal(0, sig2)
// With no `sweeps`, it is the simpler model in which rho = lambda and u holds the trend as well.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  DATA_VECTOR(offset);
  DATA_MATRIX(X);
  DATA_SPARSE_MATRIX(W);
  DATA_VECTOR(eigenvalues);  // of W, which must be real
  DATA_INTEGER(sweeps);      // terms of the multiplier's series
  DATA_INTEGER(negbin);
  PARAMETER_VECTOR(beta);
  PARAMETER(rho);
  PARAMETER(sig2);
  PARAMETER(lambda);
  PARAMETER(alpha);
  PARAMETER_VECTOR(u);

  vector<Type> pushed = X * beta, shocks = u - lambda * (W * u);
  if (sweeps == 0) shocks -= pushed;
  Type loss = -sum(dnorm(shocks, Type(0), sqrt(sig2), true));
  for (int i = 0; i < eigenvalues.size(); i++) loss -= log(1 - lambda * eigenvalues(i));

  vector<Type> trend = Type(0) * pushed;
  for (int sweep = 0; sweep < sweeps; sweep++) trend = pushed + rho * (W * trend);
  vector<Type> eta = offset + trend + u;
  for (int i = 0; i < y.size(); i++) {
    if (R_IsNA(asDouble(y(i)))) continue;
    loss -= negbin ? dnbinom_robust(y(i), eta(i), log(alpha) + 2 * eta(i), true) : dpois(y(i), exp(eta(i)), true);
  }
  return loss;
}
