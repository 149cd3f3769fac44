# For data=mayo: bias, noise, its power spectrum and a lesion's detectability.
slices: 6 # of the test slices, evenly spaced
draws: 10 # scans of each without the lesion, and as many with it
lesion_mm: 10.0 # its diameter, in the patient
lesion_hu: 20.0 # its contrast
