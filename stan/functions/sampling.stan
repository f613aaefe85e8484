// A device that changes how the sampler moves, and not the posterior. The other is `precondition`.
//
// Where theta holds log A (inv_reference_temperature is 0), the prior weighs a change in E / RT
// like one in log E, so E's scale depends on its level. In place of log E the sampler then moves
// u, with E / RT = log(1 + exp(u - log RT)): that is log E while E is below RT, and linear in E
// above. Under any other prior it moves log E itself.

/** The sites' states, from the same 12 columns as the sampler moves them. */
matrix unstretch(matrix moved, data vector temperature, data real inv_reference_temperature) {
  if (inv_reference_temperature == 0) {
    int n = rows(moved);
    matrix[n, 4] log_RT = rep_matrix(log(gas_constant() * temperature), 4);
    return append_col(
      append_col(block(moved, 1, 1, n, 5),
                 log_RT + log(log1p_exp(block(moved, 1, 6, n, 4) - log_RT))),
      block(moved, 1, 10, n, 3));
  }
  return moved;
}

/** The log Jacobian of state = unstretch(moved): the sum of u - log E - E / RT. */
real unstretch_log_jacobian(matrix moved, matrix state, data vector temperature,
                            data real inv_reference_temperature) {
  if (inv_reference_temperature == 0) {
    int n = rows(moved);
    matrix[n, 4] log_E = block(state, 1, 6, n, 4);
    return sum(block(moved, 1, 6, n, 4)) - sum(log_E)
           - sum(inv(gas_constant() * temperature)' * exp(log_E));
  }
  return 0;
}
