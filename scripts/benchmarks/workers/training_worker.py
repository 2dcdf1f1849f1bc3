"""`scripts/train.py`, which then prints the seconds that PyTorch spent compiling."""

from torch._dynamo.utils import calculate_time_spent

from torchda.cli.train import main

if __name__ == "__main__":
    main()
    print(calculate_time_spent()["total_wall_time"])
