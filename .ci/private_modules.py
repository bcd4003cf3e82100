"""An import-linter contract: a module whose name starts with an underscore belongs to its own package."""

from __future__ import annotations

from grimp import ImportGraph
from importlinter import Contract, ContractCheck, output


class PrivateModules(Contract):
    def check(self, graph: ImportGraph, verbose: bool) -> ContractCheck:
        def package_of(module: str) -> str:
            return module if graph.find_children(module) else module.rpartition(".")[0]

        private = [module for module in graph.modules if "._" in module.removeprefix(package_of(module))]
        intrusions = [
            f"{importer} imports {module}"
            for module in sorted(private)
            for importer in graph.find_modules_that_directly_import(module)
            if package_of(module) not in ("ocp", package_of(importer))
        ]
        return ContractCheck(kept=not intrusions, metadata={"intrusions": intrusions})

    def render_broken_contract(self, check: ContractCheck) -> None:
        for intrusion in check.metadata["intrusions"]:
            output.print_error(intrusion)
