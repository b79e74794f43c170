"""What bwdask, LAL's StackSlide and LAL's CrossCorr each cost at one depth: `python -m benchmarks.equal_depth`."""
