channels:
- conda-forge
dependencies:
- python=3.11.7
- pip<=26.3.1
- pip:
  - mlflow==3.18.2
  - numba==0.68.1
  - numpy==2.4.6
  - pandas==2.3.3
  - psutil==7.2.2
  - pyarrow==26.0.1
  - pydantic==2.14.4
  - pyyaml==6.0.5
  - safetensors==0.8.0
  - scipy==1.17.1
  - torch==2.13.0
name: mlflow-env
