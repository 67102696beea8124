export const KiB = 2 ** 10;
export const MiB = 2 ** 20;
export const GiB = 2 ** 30;

const SIZE = /^(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i)?)?b?$/i;

/** Reads `1048576`, `600MB` (10⁶) or `32MiB` (2²⁰) as whole bytes. */
export function parseSize(text: string): number | undefined {
  const [, amount, prefix, binary] = SIZE.exec(text.trim()) ?? [];
  if (amount === undefined) return undefined;
  const power = prefix === undefined ? 0 : 'kmgt'.indexOf(prefix.toLowerCase()) + 1;
  const bytes = Math.round(Number(amount) * (binary ? 1024 : 1000) ** power);
  return Number.isSafeInteger(bytes) ? bytes : undefined;
}

/** Three significant digits in decimal units: `2.47 GB`. */
export function formatSize(bytes: number): string {
  let amount = bytes;
  for (const unit of ['B', 'kB', 'MB', 'GB']) {
    if (amount < 999.5) return `${Number(amount.toPrecision(3))} ${unit}`;
    amount /= 1000;
  }
  return `${Number(amount.toPrecision(3))} TB`;
}

/** Reads a link's speed, `1Gbit`, `100Mbps` or `50MB/s`, as bytes a second. */
export function parseRate(text: string): number | undefined {
  const [, amount = '', unit = ''] = /^(.*?)(bit|bit\/s|bps|B\/s)$/.exec(text.trim()) ?? [];
  const count = parseSize(amount);
  return count ? count / (unit === 'B/s' ? 1 : 8) : undefined;
}
