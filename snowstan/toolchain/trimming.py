"""Making stanc's C++ quicker to compile, with no change in what it computes.

Each change is skipped where a version of stanc writes the code in another way.
"""

import re

# The model's body is otherwise compiled once for Eigen's vectors and again for the standard ones.
_STANDARD_LOG_PROB = re.compile(
    r"(log_prob\(std::vector<T_+>& params_r,[^{]*\{\s*)"
    r"return log_prob_impl<propto__, jacobian__>\(params_r, params_i, pstream\);"
)
_THROUGH_EIGEN = (
    r"\1using Vector = Eigen::Matrix<typename std::decay_t<decltype(params_r)>::value_type, -1, 1>;"
    r" Vector copy = Eigen::Map<Vector>(params_r.data(), params_r.size());"
    r" return log_prob<propto__, jacobian__>(copy, pstream);"
)
# These run once in a chain, and a compiler spends little on a function that is marked cold.
_RUN_ONCE = re.compile(
    r"(?m)^  (?=model_model\(stan::io::var_context|inline void\s+(?:get_param_names|get_dims"
    r"|(?:un)?constrained_param_names|transform_inits_impl|unconstrain_array_impl)\()"
)


def trimmed(code: str) -> str:
    """The C++ of the program model.stan, with less for the compiler to do."""
    return _RUN_ONCE.sub("  __attribute__((cold)) ", _STANDARD_LOG_PROB.sub(_THROUGH_EIGEN, code))
