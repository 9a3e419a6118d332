"""Makes the files in `data/`: python -m scripts.demo"""
