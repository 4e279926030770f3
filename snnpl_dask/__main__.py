from snnpl_dask.cli.main import main

if __name__ == "__main__":  # worker processes import this module again
    raise SystemExit(main())
