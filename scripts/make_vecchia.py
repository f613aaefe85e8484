"""Write each `_vecchia` program in stan/ from its original.

    python scripts/make_vecchia.py

An original marks nothing. It must only follow stan/layered_svsd.stan in these ways:

- Its correlation between sites is a function `site_scatter`, called with the fields, `distance`,
  a range, a nugget or local share, and optionally `local_correlation`.
- In the model block, a call whose fields are a variable declared `matrix[n_sites, N]` is
  non-centred. Those calls come in the order of the columns of the sites' latent table.
- It unpacks `z` with the same statements.
"""

import re
import textwrap
from pathlib import Path

import snowstan

WIDTH = 100
NOTE = """\
//
// This is {name} for many sites. R is in Vecchia's approximation, and the sampler
// has a further reparameterisation, `spread`. For another correlation, give its value at each pair
// to `neighbour_scatter`. scripts/make_vecchia.py writes this file from {name}.
"""
FUNCTIONS = """\
#include functions/vecchia.stan
#include functions/noncentring.stan
#include functions/vecchia_engine.stan
"""
FREES_E = "  int frees_E = n_processes > 0 && n_trends > 0 && inv_reference_temperature > 0;\n"
# Each statement of an original's transformed parameters that changes, and what it becomes.
UNPACKING = {
    "precondition(z, centre,": """\
precondition(noncentre(z, spread_root(spread, n_processes), freedom, innovation, n_global),
                     centre,""",
    """\
    matrix[n_sites, 12] state = unstretch(moved, temperature, inv_reference_temperature);
    log_stretch = unstretch_log_jacobian(moved, state, temperature, inv_reference_temperature);
    gamma = head(latent, 8);
""": """\
    matrix[n_sites, 12] state;
    gamma = unstretch_means(head(latent, 8), frees_E);
    state = frees_E ? with_regional_E(moved, gamma)
                    : unstretch(moved, temperature, inv_reference_temperature);
    log_stretch = unstretch_log_jacobian(moved, state, temperature, inv_reference_temperature)
                  + unstretch_means_log_jacobian(head(latent, 8), gamma, frees_E);
""",
}
# A statement that calls site_scatter, from the start of its first line. Comments are no part of it.
CALL = re.compile(
    r"(?m)^(?P<indent> +)(?P<before>[^ /;{}\n](?:(?!//)[^;{}])*?)"
    r"site_scatter\(\s*(?P<fields>[^;]*?),\s+distance,"
    r"\s+(?P<range>\w+),\s+(?P<share>sum\(\w+\)|\w+)(?:,\s+local_correlation)?\)(?P<after>[^;]*;)"
)


def generated() -> dict[Path, str]:
    """The path and the text of every shipped Vecchia program."""
    models = [model for model in snowstan.MODELS.values() if model.takes_neighbours]
    originals = {snowstan.variant(m, neighbours=1).stan_file: m.stan_file for m in models}
    return {path: twin(file.read_text("utf-8"), file.name) for path, file in originals.items()}


def twin(original: str, name: str) -> str:
    """The Vecchia program of an original, whose file has this name."""
    header, *parts = re.split(r"(?m)^([a-z][a-z ]+) \{\n", original)
    blocks = {
        title: body.rstrip().removesuffix("}")
        for title, body in zip(parts[::2], parts[1::2], strict=True)
    }
    blocks["functions"] = _functions(blocks["functions"])
    blocks["data"] = _data(blocks["data"])
    blocks["transformed data"] = _transformed_data(blocks["transformed data"])
    unpacking = blocks["transformed parameters"].replace("sampler's two ", "sampler's ")
    for old, new in UNPACKING.items():
        unpacking = _replace_once(re.escape(old), new, unpacking)
    blocks["transformed parameters"] = unpacking
    blocks["model"], widths = _noncentred(blocks["model"], original)
    # A lower triangle for theta's 12 fields, and one for any others.
    size = " + ".join(["78", *(f"choose({_plus_one(width)}, 2)" for width in widths[1:])])
    blocks["parameters"] += f"  vector[n_processes > 0 ? {size} : 0] spread;\n"
    code = "".join(f"{title} {{\n{CALL.sub(_swapped, body)}}}\n" for title, body in blocks.items())
    exact_only = r".*\b(site_scatter|distance|local_correlation)\b.*"
    if left := re.search(exact_only, re.sub(r"//.*", "", code)):
        raise ValueError(f"{name} uses {left[1]} in a way that has no Vecchia form: {left[0]}")
    return header + NOTE.format(name=name) + code


def _functions(block: str) -> str:
    block = _replace_once(r"(?ms)^\n(  //[^\n]*\n)*  matrix site_scatter\(.*?^  \}\n", "", block)
    *_, last = re.finditer(r"(?m)^#include .*\n", block)
    return block[: last.end()] + FUNCTIONS + block[last.end() :]


def _data(block: str) -> str:
    """The first include declares the sites and their distances, and includes the survey."""
    first = re.search(r"#include (\S+)\n", block)
    assert first is not None
    survey = re.findall(r"#include .*\n", (snowstan.include_path() / first[1]).read_text("utf-8"))
    block = block.replace(first[0], "".join(["#include blocks/neighbour_data.stan\n", *survey]))
    return block + "#include blocks/noncentring_data.stan\n"


def _transformed_data(block: str) -> str:
    block, has_local = re.subn(
        r"matrix\[n_sites, n_sites\] local_correlation = (.*)\bdistance\b",
        r"vector[n_pairs] pair_local = \1pair_distance",
        block,
    )
    none = "" if has_local else "  vector[n_pairs] pair_local = rep_vector(0, n_pairs);\n"
    return block + none + FREES_E


def _noncentred(block: str, original: str) -> tuple[str, list[str]]:
    """The model block with `spread`'s density beside that of each named matrix of fields, and the
    matrices' widths. Both densities need the scatter, so it gets a variable."""
    widths: list[str] = []
    position = 0
    for call in list(CALL.finditer(block)):
        declaration = rf"matrix\[n_sites, ([^\]]+)\] {re.escape(call['fields'])}\b[^;]*;.*\n"
        if not (declared := re.search(declaration, original)):
            continue
        name = f"{call['fields']}_scatter" if widths else "scatter"
        skip, size = " + ".join(widths) or "0", _plus_one(declared[1])
        spread = f"spread_root(spread, n_processes), {name}, {skip}, freedom, whitening"
        statements = [
            call["before"] + name + call["after"],
            f"target += spread_log_density({spread});",
        ]
        block = block.replace(call[0], "\n".join(_wrapped(each, "  ") for each in statements))
        if own := re.search(declaration, block):
            position = max(position, own.end())
        variable = f"  matrix[{size}, {size}] {name}\n{_wrapped(f'= {_vecchia(call)};', '    ')}\n"
        block = block[:position] + variable + block[position:]
        position += len(variable)
        widths.append(declared[1])
    if widths[:1] != ["12"] or len(widths) > 2:
        raise ValueError("`spread` follows theta's 12 fields, and at most one further matrix.")
    return block, widths


def _swapped(call: re.Match[str]) -> str:
    """The statement with Vecchia's scatter, on lines of its own, in place of the exact one."""
    indent, rest = call["indent"], re.fullmatch(r"(?s)([,;)]*)\s*(.*)", call["after"])
    assert rest is not None
    lines = [_wrapped(call["before"], indent), _wrapped(_vecchia(call) + rest[1], indent + "  ")]
    return "\n".join(filter(None, [*lines, _wrapped(rest[2], indent + "  ")]))


def _vecchia(call: re.Match[str]) -> str:
    scales = f"{call['range']}, {call['share']}"
    return (
        f"vecchia_scatter({call['fields']}, pair_distance, {scales}, pair_local, neighbour, pair)"
    )


def _wrapped(code: str, indent: str) -> str:
    """Code on as few lines as it fits, broken after commas and aligned with its first bracket."""
    unbroken = re.sub(r"(?<!,) ", "\0", " ".join(code.split()).replace("( ", "("))
    under = " " * (len(indent) + unbroken.find("(") + 1)
    lines = textwrap.wrap(
        unbroken,
        WIDTH,
        initial_indent=indent,
        subsequent_indent=under,
        break_long_words=False,
        break_on_hyphens=False,
    )
    return "\n".join(lines).replace("\0", " ")


def _plus_one(size: str) -> str:
    return str(int(size) + 1) if size.isdigit() else f"{size} + 1"


def _replace_once(pattern: str, new: str, text: str) -> str:
    result, count = re.subn(pattern, new, text)
    if count != 1:
        raise ValueError(f"An original must have this once, and has it {count} times: {pattern}")
    return result


if __name__ == "__main__":
    for path, text in generated().items():
        path.write_text(text, "utf-8")
        print(f"Wrote {path}")
