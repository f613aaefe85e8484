// Bookkeeping on the data, done once.

/** Where each run of the given sizes starts, and one past the end of the last. */
array[] int run_starts(array[] int sizes) {
  array[size(sizes) + 1] int result;
  result[1] = 1;
  for (i in 1 : size(sizes)) {
    result[i + 1] = result[i] + sizes[i];
  }
  return result;
}

/** A column per measurement: the sums, from its core's top, of design and of depth * design. */
matrix running_sums(matrix design, array[] int core_start) {
  matrix[2 * cols(design), rows(design)] result;
  for (core in 1 : (size(core_start) - 1)) {
    // Stan would copy all of `result` at each assignment that also read from it.
    row_vector[2 * cols(design)] total = rep_row_vector(0, 2 * cols(design));
    for (i in core_start[core] : (core_start[core + 1] - 1)) {
      if (design[i, 2] < design[max(i - 1, core_start[core]), 2]) {
        reject("depth must not decrease within a core, but does at measurement ", i);
      }
      total += append_col(design[i], design[i, 2] * design[i]);
      result[ : , i] = total';
    }
  }
  return result;
}

/**
 * Weights that sum a smooth function of depth over each core from its values at a few of the
 * measurements, by linear interpolation. They are zero elsewhere. Density curves flatten with
 * depth, so the nodes spread out.
 */
vector truncation_weights(vector depth, array[] int core_start) {
  vector[rows(depth)] weight = rep_vector(0, rows(depth));
  for (core in 1 : (size(core_start) - 1)) {
    int top = core_start[core];
    int last = core_start[core + 1] - 1;
    weight[top] = 1;
    while (top < last) {
      int bottom = top + 1;
      while (bottom < last && depth[min(bottom + 1, last)] <= 0.3 + 1.1 * depth[top]) {
        bottom += 1;
      }
      weight[bottom] = 1;
      for (i in (top + 1) : (bottom - 1)) {
        real share = (depth[i] - depth[top]) / fmax(depth[bottom] - depth[top], 1e-9);
        weight[top] += 1 - share;
        weight[bottom] += share;
      }
      top = bottom;
    }
  }
  return weight;
}

/** How many elements of x are positive. */
int count_positive(vector x) {
  int count = 0;
  for (value in x) {
    count += value > 0;
  }
  return count;
}

/** Which elements of x are positive. */
array[] int which_positive(vector x) {
  array[count_positive(x)] int result;
  int found = 0;
  for (i in 1 : rows(x)) {
    if (x[i] > 0) {
      found += 1;
      result[found] = i;
    }
  }
  return result;
}

/** The mean of x within each group. */
vector group_means(vector x, array[] int group, int n_groups) {
  vector[n_groups] total = rep_vector(0, n_groups);
  vector[n_groups] count = rep_vector(0, n_groups);
  for (i in 1 : rows(x)) {
    total[group[i]] += x[i];
    count[group[i]] += 1;
  }
  return total ./ fmax(count, 1);
}
