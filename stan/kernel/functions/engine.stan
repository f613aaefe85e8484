// Stands in for functions/engine.stan, where these are documented. kernel.hpp has the bodies.

real cores_log_likelihood(matrix curves, matrix beta, vector tau, real nu, data vector density,
                          data matrix design, data matrix running, array[] int site,
                          array[] int core_start, array[] int node, array[] int node_start,
                          data vector node_weight, data real ridge);

matrix spatial_scatter(matrix D, data matrix distance, real range_km, real nugget);

vector precondition(vector z, data vector centre, array[] int block_size,
                    array[] int block_width, array[] int index, data vector weights);
