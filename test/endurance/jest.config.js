// Apart from the other projects, so that no plain run of Jest starts these.
import config from '../../jest.config.js';

export default {
  ...config.projects[0],
  displayName: 'endurance',
  rootDir: '../..',
  testMatch: ['<rootDir>/test/endurance/*.spec.ts'],
};
