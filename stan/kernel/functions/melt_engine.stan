// Stands in for functions/melt_engine.stan, where this is documented. melt.hpp has the body.

real melt_log_likelihood(matrix curves, vector departure, vector melt, real melt_rise,
                         vector ice_sd, vector bias, vector layering, vector tau,
                         real surface_scatter, real fade_m, real nu, data matrix sections,
                         array[,] int between, array[] int site, array[] int core_start,
                         data real bend_m, data real scale_floor);
