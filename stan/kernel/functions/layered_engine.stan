// Stands in for functions/layered_engine.stan, where these are documented. kernel.hpp has the
// bodies.

real layered_log_likelihood(matrix curves, vector departure, vector bias, vector layering,
                            vector tau, real surface_scatter, real fade_m, real nu,
                            data vector density, data vector depth, data vector node_depth,
                            array[] int site, array[] int layering_start, array[] int piece_start,
                            array[] int node, array[] int node_start, data vector node_weight,
                            data real bend_m, data real scale_floor);

matrix two_scale_scatter(matrix D, data matrix distance, real range_km, real local_share,
                         data matrix local_correlation);
