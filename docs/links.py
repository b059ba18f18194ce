"""A hook for MkDocs: in the reference, a public name in a sentence becomes a link."""

import inspect
import re

import jaxuis as uis

MODULES = [uis.diagnostics, uis.robust, uis.proposals, uis]  # the last has precedence
TARGETS = {
    written: f"{module.__name__}.{name}"
    for module in MODULES
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
    for written in (name, f"{module.__name__}.{name}".removeprefix("jaxuis."))
}


def on_page_content(html, page, **_):
    def link(match):
        if match[1] not in TARGETS:
            return match[0]
        return f'<autoref identifier="{TARGETS[match[1]]}">{match[0]}</autoref>'

    if not page.url.startswith("reference/"):
        return html
    return re.sub(r"(?<=[\w,.]\s)<code>([\w.]+)</code>", link, html)
