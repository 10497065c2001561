"""A page for each notebook, from its stored outputs. Nothing is run."""

import base64
import json
import re


def notebook_pages(folder):
    """The pages and their figures, by file name."""
    made = {}
    for path in folder.glob("*.ipynb"):
        stem, parts = f"notebooks/{path.stem}", []
        for number, cell in enumerate(json.loads(path.read_bytes())["cells"]):
            source = "".join(cell["source"])
            if cell["cell_type"] == "markdown":
                parts.append(source.replace("](../docs/", "](../").replace(".ipynb", ".md"))
                continue
            parts.append(f"```python\n{source}\n```")
            for place, output in enumerate(cell["outputs"]):
                data = output.get("data") or {"text/plain": output["text"]}
                data = {kind: "".join(lines) for kind, lines in data.items()}
                if "image/png" in data:
                    name = f"{path.stem}-{number}-{place}.png"
                    made[f"notebooks/{name}"] = base64.b64decode(data["image/png"])
                    parts.append(f"![The figure that the code above draws]({name})")
                elif "text/html" in data:
                    html = re.sub(r"<style scoped>.*?</style>", "", data["text/html"], flags=re.S)
                    parts.append(f'```{{raw}} html\n<div class="cell-output">{html}</div>\n```')
                else:
                    parts.append(f"```output\n{data['text/plain'].rstrip()}\n```")
        parts.append(f"{{download}}`Download this notebook <../../{stem}.ipynb>` to run it.")
        made[f"{stem}.md"] = "\n\n".join(parts) + "\n"
    return made
