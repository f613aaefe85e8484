/**
 * The scatter of D (see scatter.stan) in Vecchia's approximation, in which each site is normal
 * about a regression on its neighbours. It is exact if every earlier site is a neighbour.
 *
 * @param correlation  of each pair of sites
 * @param neighbour    a row for each site, which ends in zeros if it has too few
 * @param pair         for each site, the pairs among its neighbours and then itself: a lower
 *                     triangle, row by row without the diagonal, with 0 for a missing neighbour
 */
matrix neighbour_scatter(matrix D, vector correlation, array[,] int neighbour, array[,] int pair) {
  int p = cols(D);
  int m = size(neighbour[1]) + 1;
  matrix[rows(D), p] fresh;
  matrix[p + 1, p + 1] result = rep_matrix(0, p + 1, p + 1);
  for (s in 1 : rows(D)) {
    matrix[m, m] R = diag_matrix(rep_vector(1, m));
    array[m] int member = rep_array(s, m);  // a missing neighbour gets no weight
    int next = 1;
    for (i in 2 : m) {
      if (neighbour[s, i - 1] > 0) {
        member[i - 1] = neighbour[s, i - 1];
      }
      for (j in 1 : (i - 1)) {
        if (pair[s, next] > 0) {
          R[i, j] = correlation[pair[s, next]];
          R[j, i] = R[i, j];
        }
        next += 1;
      }
    }
    {
      matrix[m, m] L = cholesky_decompose(R);
      fresh[s] = mdivide_right_tri_low(one_hot_row_vector(m, m), L) * D[member];
      result[p + 1, p + 1] += 2 * log(L[m, m]);
    }
  }
  result[1 : p, 1 : p] = crossprod(fresh);
  return result;
}
