name: msifs
display_name: msifs
contributions:
  commands:
    - id: msifs.read
      title: Open mass spectrometry imaging data
      python_name: msifs.app.napari.plugin:get_reader
    - id: msifs.browse
      title: Browse spectra and ion images
      python_name: msifs.app.napari.widget:Browser
  readers:
    - command: msifs.read
      accepts_directories: true
      filename_patterns:
        ["*.imzML", "*.imzml", "*.ibd", "*.d", "*.tsf", "*.tdf", "*.tsf_bin", "*.tdf_bin", "*.dat", "*.mis", "*.zarr",
         "peaks.sqlite", "fid", "acqu", "*.mzML", "*.mzml", "*.raw", "*.t2m"]
  widgets:
    - command: msifs.browse
      display_name: Spectra
