// What layered.hpp and the loops of layered_simd.hpp pass to each other.
#ifndef SNOWSTAN_LAYERED_TYPES_HPP
#define SNOWSTAN_LAYERED_TYPES_HPP

namespace snowstan {

// A core with a location less than this many scales above zero has its truncation summed in full.
constexpr double kSmallZ = 3;

// One core's arrays, each with room for kTile values past the core's end.
struct LayeredRows {
  double *depth, *density;
  double* share;   // mu over the density of ice
  double* fading;  // exp(-depth / fade_m)
  double *location, *variance, *by_location, *by_variance;
};

// Rows `begin` to `end` - 1, from the node at depth `top` to the next. There the layering is a
// straight line, and so is the logit but for its bends. Both are given at `top`.
struct Piece {
  int begin, end;
  double top, logit, logit_slope, layering, layering_slope;
  double by_logit, by_logit_slope, by_layering, by_layering_slope;
};

struct LayeredCurve {
  double change[3];    // of slope at each bend
  double bend_top[3];  // where each bend starts
  double bend_width;
  double ceiling;  // the density of ice, with the campaign's bias
  double decay;    // -1 / fade_m
};

// variance = floor2 + tau2 rise^2, where rise = 1 + surface fading.
struct LayeredScale {
  double floor2, tau2, surface;
};

// With u = residual^2 / (nu variance): the sums of log(1 + u), log variance and u / (1 + u).
struct LayeredErrorSums {
  double log_spreads, log_variances, weights;
  bool near_zero;  // whether any z is below kSmallZ
};

struct LayeredGradient {
  double by_ceiling, by_change[3], by_bend_top[3], by_tau2;
  double rise_fading, rise_fading_depth;  // the sums of by_variance times these products
};

}  // namespace snowstan

#endif
