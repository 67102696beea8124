// PyTorch's official CPU wheels. Only their C++ half is used, so the Python version is no matter.
import { RexError } from '../../core/errors.js';
import { LIBTORCH_VERSION } from './libtorch.js';

export interface Wheel {
  /** On Linux the plain version is the CUDA build, so the CPU one is asked for by name. */
  readonly version: string;
  readonly platformTag: string;
  readonly folderUrl: string;
  readonly sha256: string;
  /** Roughly, for the notice and the progress bar. */
  readonly bytes: number;
}

export const PYTHON_VERSION = '311';

const PYTORCH_CPU_INDEX = 'https://download.pytorch.org/whl/cpu/';
const PYPI_FILES = 'https://files.pythonhosted.org/packages/';

const WHEELS: Record<string, Wheel> = {
  'linux-x64': {
    version: `${LIBTORCH_VERSION}+cpu`,
    platformTag: 'manylinux_2_28_x86_64',
    folderUrl: PYTORCH_CPU_INDEX,
    sha256: '6746dbcbeb526eb61330b76b41ff1b4eb848951103a892eeb080dfa2b264667b',
    bytes: 192e6,
  },
  'linux-arm64': {
    version: `${LIBTORCH_VERSION}+cpu`,
    platformTag: 'manylinux_2_28_aarch64',
    folderUrl: PYTORCH_CPU_INDEX,
    sha256: '84453b69508ec79902f899c5ed9495acb9e2bbe9fda5f1d5d6f19e3c3842e1a7',
    bytes: 150e6,
  },
  'darwin-arm64': {
    version: LIBTORCH_VERSION,
    platformTag: 'macosx_14_0_arm64',
    folderUrl: PYTORCH_CPU_INDEX,
    sha256: 'e76f9bcecc52b8ff711239a2f7547d5353df95878ab232f0773c1d95928b92f8',
    bytes: 111e6,
  },
  'win32-x64': {
    version: LIBTORCH_VERSION,
    platformTag: 'win_amd64',
    folderUrl: `${PYPI_FILES}6c/fd/0f2ce40f58aefbdb3392f9acce3c8171940943ae2d661f70558bfa73befb/`,
    sha256: 'a0d8b11f16a48d60e2015d8213aa0390744cbebb98e58b62b3514dddc656e330',
    bytes: 122e6,
  },
};

export function wheelFileName({ version, platformTag }: Wheel): string {
  return `torch-${version}-cp${PYTHON_VERSION}-cp${PYTHON_VERSION}-${platformTag}.whl`;
}

export function wheelForThisMachine(): Wheel {
  const platform = `${process.platform}-${process.arch}`;
  const wheel = WHEELS[platform];
  if (wheel) return wheel;
  const advice = `Build libtorch ${LIBTORCH_VERSION} and name its folder in REX_LIBTORCH.`;
  throw new RexError('REX_SETUP', `PyTorch publishes no libtorch for ${platform}. ${advice}`);
}
