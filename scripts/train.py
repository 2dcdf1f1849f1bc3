"""Train a filter. Takes Hydra overrides; see docs/training.md."""

from torchda.cli.train import main

if __name__ == "__main__":
    main()
