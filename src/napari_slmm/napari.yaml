name: napari-slmm
display_name: SLMM
categories: ["Image Processing", "Measurement", "IO"]
contributions:
  commands:
    - id: napari-slmm.get_reader
      python_name: napari_slmm.plugin.files.reader:get_reader
      title: Open PET, MRI, masks, blood or an SLMM result
    - id: napari-slmm.write_image
      python_name: napari_slmm.plugin.files.writer:write_image
      title: Save an image as NIfTI
    - id: napari-slmm.write_labels
      python_name: napari_slmm.plugin.files.writer:write_labels
      title: Save labels as NIfTI
    - id: napari-slmm.phantom
      python_name: napari_slmm.plugin.files.samples:open_phantom
      title: Dynamic PET phantom
    - id: napari-slmm.guide
      python_name: napari_slmm.plugin.docks.guide:Guide
      title: Analyse a scan, step by step
    - id: napari-slmm.look
      python_name: napari_slmm.plugin.docks.look:Look
      title: Look at the scan
    - id: napari-slmm.draw
      python_name: napari_slmm.plugin.docks.draw:Draw
      title: Draw a mask
    - id: napari-slmm.timing
      python_name: napari_slmm.plugin.docks.timing:FrameTiming
      title: Frame timing
    - id: napari-slmm.prepare
      python_name: napari_slmm.plugin.docks.prepare:Prepare
      title: Prepare scan
    - id: napari-slmm.basis
      python_name: napari_slmm.plugin.docks.basis:BasisLearning
      title: Basis learning
    - id: napari-slmm.initialization
      python_name: napari_slmm.plugin.docks.initialization:Initialization
      title: Initialization
    - id: napari-slmm.unmixing
      python_name: napari_slmm.plugin.docks.unmixing:Unmixing
      title: SLMM unmixing
    - id: napari-slmm.inspector
      python_name: napari_slmm.plugin.docks.inspector:Inspector
      title: Voxel inspector
    - id: napari-slmm.quantify
      python_name: napari_slmm.plugin.docks.quantify:Quantify
      title: Quantify
    - id: napari-slmm.compare
      python_name: napari_slmm.plugin.docks.compare:Compare
      title: Compare with MRI
    - id: napari-slmm.study
      python_name: napari_slmm.plugin.docks.study:StudyDock
      title: Study and controls
  readers:
    - command: napari-slmm.get_reader
      accepts_directories: true
      filename_patterns:
        ["*.nii", "*.nii.gz", "*.hdr", "*.img", "*.hdr.gz", "*.img.gz", "*.v", "*.v.gz", "*.mgz",
         "*.mgh", "*.dcm", "*.ima", "*result.json",
         "*.tsv", "*.bld", "*.crv", "*.kbq", "*.dft", "*blood*.csv", "*plasma*.csv", "*blood*.txt",
         "*plasma*.txt"]
  writers:
    - command: napari-slmm.write_image
      display_name: NIfTI
      layer_types: ["image"]
      filename_extensions: [".nii.gz", ".nii"]
    - command: napari-slmm.write_labels
      display_name: NIfTI
      layer_types: ["labels"]
      filename_extensions: [".nii.gz", ".nii"]
  sample_data:
    - command: napari-slmm.phantom
      key: phantom
      display_name: Dynamic PET phantom
  widgets:
    - command: napari-slmm.guide
      display_name: Analyse a scan, step by step
    - command: napari-slmm.look
      display_name: Look at the scan
    - command: napari-slmm.draw
      display_name: Draw a mask
    - command: napari-slmm.timing
      display_name: Frame timing
    - command: napari-slmm.prepare
      display_name: Prepare scan
    - command: napari-slmm.basis
      display_name: Basis learning
    - command: napari-slmm.initialization
      display_name: Initialization
    - command: napari-slmm.unmixing
      display_name: SLMM unmixing
    - command: napari-slmm.inspector
      display_name: Voxel inspector
    - command: napari-slmm.quantify
      display_name: Quantify
    - command: napari-slmm.compare
      display_name: Compare with MRI
    - command: napari-slmm.study
      display_name: Study and controls
  menus:
    napari/layers/segment:
      - command: napari-slmm.basis
      - command: napari-slmm.initialization
      - command: napari-slmm.unmixing
    napari/layers/register:
      - command: napari-slmm.prepare
    napari/layers/measure:
      - command: napari-slmm.quantify
      - command: napari-slmm.compare
      - command: napari-slmm.inspector
      - command: napari-slmm.study
    napari/layers/metadata:
      - command: napari-slmm.timing
