"""CT slices from DICOM, NIfTI and array files, on their way into a slice store."""
