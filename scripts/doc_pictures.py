"""Renew docs/images/ from the gallery, after `make docs`."""

from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parents[1] / "docs"


def main() -> None:
    drawn = sorted((DOCS / "gallery/images").glob("sphx_glr_*.png"))
    if not drawn:
        raise SystemExit("The gallery has no pictures yet. Run `make docs` first.")
    for path in drawn:
        *_, example, number = path.stem.split("_")
        name = example if int(number) == 1 else f"{example}_{int(number)}"
        # A palette keeps the file small.
        small = Image.open(path).convert("RGB").quantize(256, Image.Quantize.MEDIANCUT, kmeans=2)
        small.save(DOCS / f"images/{name}.png", optimize=True)


if __name__ == "__main__":
    main()
